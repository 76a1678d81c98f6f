"""The contract between the compiler and the machine: languages, formats and the target."""
