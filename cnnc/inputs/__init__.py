"""Inputs as users have them: images, folders of tensors, and shapes, values and sizes as text."""
