"""Compares Ringkeep with a peer, side by side. Every result is a ratio from one run."""
