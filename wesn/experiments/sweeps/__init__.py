"""Many trainings from one sweep file, in the format of Weights & Biases."""
