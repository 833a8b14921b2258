"""Reading a fitted model: error bars, graphs and plots."""
