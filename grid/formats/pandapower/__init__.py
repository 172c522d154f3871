"""The reader of pandapower nets, as JSON files. It may import pandapower and what `formats` may."""
