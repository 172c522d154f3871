"""CGMES, XIIDM and UCTE files, which pypowsybl reads."""
