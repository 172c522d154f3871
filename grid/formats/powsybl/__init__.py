"""The reader of CGMES, XIIDM and UCTE files. It may import pypowsybl and what `formats` may."""
