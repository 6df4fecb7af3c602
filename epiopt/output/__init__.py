"""What a user reads and keeps: summaries, figures, reports, and the writing of files."""
