"""The plan and dose that a patient had before: choosing them, and using them."""
