"""JDAN-NFN, its peers, the training loop and the scores."""
