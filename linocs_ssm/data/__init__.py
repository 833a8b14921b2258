"""The one gate for input: arrays, table files, spikes and NWB become trials."""
