"""From the received samples and what was sent to the paths, and the bound on their errors."""
