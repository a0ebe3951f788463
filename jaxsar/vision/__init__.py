"""What can be measured in pictures."""
