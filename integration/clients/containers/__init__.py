"""The real Dockerfile and compose file, on base images that are made here."""
