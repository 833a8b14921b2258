"""Files in and out: tables, arrays, spikes and saved models."""
