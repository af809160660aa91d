"""What is shown as text: summaries and progress."""
