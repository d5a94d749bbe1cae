"""All tuning for CPUs: other forms of the operations in `jiqa.ops`, and settings of the compiler."""
