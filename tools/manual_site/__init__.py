"""The manual as a site that needs no network."""
