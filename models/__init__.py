"""The density forecasters (JDAN-NFN and its peers), and their training."""
