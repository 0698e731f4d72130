"""What the schemes that run in the controller have in common."""
