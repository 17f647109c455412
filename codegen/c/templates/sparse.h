/* LU factors of a sparse matrix, without pivoting, so that all lanes take the same operations.
   The tables say which entries the model's matrix has, and in what order they are eliminated. */

#if !defined(UNROLLED) && MATRIX_SIZE <= 400 /* straight-line code, in which the tables vanish */
#define UNROLLED _Pragma("GCC unroll 400")
#elif !defined(UNROLLED)
#define UNROLLED
#endif

INLINE void seed_columns(reals seed, int colour, double value) {
  for (int at = SEED_STARTS[colour]; at < SEED_STARTS[colour + 1]; at++) seed[SEED_COLUMNS[at]] = splat(value);
}

/* Copies minus the Jacobian's columns of one colour from their sum. One that is not finite, such as the
   derivative of sqrt at 0, would stall the stepper. */
INLINE void take_columns(reals matrix, const real *sum, int colour) {
  for (int at = COLOUR_STARTS[colour]; at < COLOUR_STARTS[colour + 1]; at++) {
    real value = sum[ROWS[COLOUR_ENTRIES[at]]];
    matrix[COLOUR_ENTRIES[at]] = when_below(fn_abs(value), splat(INFINITY), -value, ZERO);
  }
}

/* Adds `shift` to the diagonal, and leaves L, 1 / D and U of L D U in place. `row` is work space. */
static void factorise(reals matrix, real shift, reals row) {
  for (int rank = 0; rank < STATES; rank++) {
    const int first = ROW_STARTS[rank], last = ROW_STARTS[rank + 1], diagonal = DIAGONALS[COLUMNS_IN_ORDER[rank]];
    for (int at = first; at < last; at++) row[COLUMNS[at]] = matrix[at];
    for (int at = first; at < diagonal; at++) {
      const int pivot = COLUMNS[at];
      const real lead = row[pivot];
      matrix[at] = lead * matrix[DIAGONALS[pivot]];
      for (int right = DIAGONALS[pivot] + 1; right < ROW_ENDS[pivot]; right++) row[COLUMNS[right]] -= lead * matrix[right];
    }
    const real scale = matrix[diagonal] = ONE / (row[COLUMNS[diagonal]] + shift);
    for (int at = diagonal + 1; at < last; at++) matrix[at] = row[COLUMNS[at]] * scale;
  }
}

/* Overwrites x with the solution of L D U z = x. */
static void solve_factored(const real *restrict matrix, reals x) {
  UNROLLED for (int at = 0; at < LOWER_COUNT; at++) x[ROWS[LOWER[at]]] -= matrix[LOWER[at]] * x[COLUMNS[LOWER[at]]];
  UNROLLED for (int i = 0; i < STATES; i++) x[i] *= matrix[DIAGONALS[i]];
  UNROLLED for (int at = 0; at < UPPER_COUNT; at++) x[ROWS[UPPER[at]]] -= matrix[UPPER[at]] * x[COLUMNS[UPPER[at]]];
}
