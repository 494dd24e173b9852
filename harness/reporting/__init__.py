"""What people read: the verdict, figures and the page."""
