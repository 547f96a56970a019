"""Model files become checked arrays on the job's grid."""
