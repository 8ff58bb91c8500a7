"""A user's own files, paired and put together as a `Dataset`."""
