"""Navigation files: where each record's source and each channel's receiver were."""
