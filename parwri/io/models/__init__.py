"""Model files in the formats that users have."""
