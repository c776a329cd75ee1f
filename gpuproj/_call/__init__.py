"""One call: its checked batch and settings, and its result, statuses and stats."""
