"""The objects that users hold. They label and delegate, and do no mathematics."""
