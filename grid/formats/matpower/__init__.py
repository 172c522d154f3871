"""The reader of MATPOWER cases, as .m and .mat files. It may import what `formats` may."""
