"""Content hashing of a simulator, so that a journal resumes only if the simulator is unchanged.

A hash of the source file, the `revision` and two test runs are not enough. They miss an edit to an
imported module or to a closure's value that changes the results only away from the two test points,
and a journal then returns wrong results. Each module closes one such gap:

- `imported_modules` hashes the user's other source files.
- `object_snapshot` hashes the function's bytecode and the values that it closes over. Bytecode is
  all that identifies a function without a source file, such as one in a notebook.
- `working_state` excludes the values that the runs themselves change. Otherwise a simulator with a
  warm start or a counter would never resume.
- `journal_key` combines these hashes, and finds the runs that earlier releases stored.

Existing journals contain these hashes, so every text that is hashed here must stay as it is.
"""
