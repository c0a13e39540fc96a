"""One file to a revision, named NNNN_what.py."""
