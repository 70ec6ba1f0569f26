"""From received samples to LLRs, without being given the channel."""
