"""What users store, in forms that outlive the private classes."""
