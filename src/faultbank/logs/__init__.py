"""The Log type, and the one reader of users' files."""
