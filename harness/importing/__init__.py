"""Results that were made without this tool."""
