"""Computing elsewhere: in local processes, or on the user's executor."""
