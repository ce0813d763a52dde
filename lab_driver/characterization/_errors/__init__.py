"""Error bars, statistical and systematic."""
