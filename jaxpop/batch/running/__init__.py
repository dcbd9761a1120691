"""Runs a sweep's chunks on this machine's devices, or on a cluster."""
