/* What a driver needs to be a Python extension module. The functions that read Python objects set an exception where
   they fail, and do nothing once one is set, so that a caller checks once after several. */
#include <Python.h>
#include <stddef.h>
#include <structmember.h>

#define NOT_INLINED static __attribute__((noinline)) /* dozens of copies would only slow the build */

/* Returns the memory of a contiguous array of 8-byte items, which the caller keeps alive, and gives its number of rows. */
NOT_INLINED void *sized(PyObject *array, ptrdiff_t width, ptrdiff_t *rows) {
  Py_buffer view;
  if (PyErr_Occurred() || PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)) return NULL;
  void *memory = view.buf;
  *rows = view.len / 8 / width;
  if (view.itemsize != 8) PyErr_SetString(PyExc_ValueError, "an array's items are not 8 bytes");
  PyBuffer_Release(&view);
  return memory;
}

/* Returns the memory of such an array, which must have at least so many items. */
NOT_INLINED void *address(PyObject *array, ptrdiff_t least) {
  ptrdiff_t items = least;
  void *memory = sized(array, 1, &items);
  if (items < least) PyErr_SetString(PyExc_ValueError, "an array is too short");
  return memory;
}

/* Returns a field of a named tuple. The reference is borrowed from the tuple. */
NOT_INLINED PyObject *field(PyObject *record, const char *name) {
  PyObject *item = PyErr_Occurred() ? NULL : PyObject_GetAttrString(record, name);
  Py_XDECREF(item);
  return item;
}

NOT_INLINED double number_field(PyObject *record, const char *name) {
  PyObject *item = field(record, name);
  return item ? PyFloat_AsDouble(item) : 0;
}

static int add_class(PyObject *module, PyType_Spec *spec) {
  PyObject *type = PyType_FromSpec(spec);
  int status = type ? PyModule_AddType(module, (PyTypeObject *)type) : -1;
  Py_XDECREF(type);
  return status;
}

static void free_instance(PyObject *self) {
  PyTypeObject *type = Py_TYPE(self);
  type->tp_free(self);
  Py_DECREF(type);
}

/* Each driver defines this, to add its functions or its class to the module. */
static int fill_module(PyObject *module);

PyMODINIT_FUNC PyInit_epigen_model(void) {
  static PyModuleDef_Slot slots[] = {
    {Py_mod_exec, fill_module},
#ifdef Py_mod_gil
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, NULL},
  };
  static PyModuleDef module = {PyModuleDef_HEAD_INIT, "epigen_model", .m_slots = slots};
  return PyModuleDef_Init(&module);
}
