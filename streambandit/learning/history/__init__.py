"""What is learned from past interactions, where nobody recorded what was shown."""
