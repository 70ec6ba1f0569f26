"""BER sweeps, their statistics, tables and figures."""
