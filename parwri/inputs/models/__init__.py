"""This package turns model files into checked arrays on the job's grid."""
