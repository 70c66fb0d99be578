"""The transport without feedback: records in segments, coded over seconds and over passes."""
