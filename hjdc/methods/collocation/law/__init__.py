"""The feedback law: a network that predicts the path, and the correction of that path."""
