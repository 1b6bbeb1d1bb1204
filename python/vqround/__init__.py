"""Starts the vqround program on the installed torch's libraries. There is no Python API: run `vqround --help`."""
