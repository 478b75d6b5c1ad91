"""All reading of jaxprs: `graph` reads them, and `primitives` says what each operation is."""
