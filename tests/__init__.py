"""The tests, which mirror the package, and the models and judges that they share."""
