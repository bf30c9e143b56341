"""One search for several targets and for data: history matching, in a few wide rounds (`history.py`)."""
