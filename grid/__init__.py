"""Studies, networks, tables, power flow, transfer limits and scenarios."""
