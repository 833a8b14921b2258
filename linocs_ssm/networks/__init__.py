"""From fitted operators to networks: edges, their error bars, and graphs."""
