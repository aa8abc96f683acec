#include "transaction.h"

#include "range.h"

struct transaction {
    struct access access;
    struct context *context; /* NULL once it is released. */
    size_t calls;
};

static struct context *enter_transaction(struct access *access)
{
    struct transaction *transaction = (void *)access;
    struct context *context = transaction->context;
    const char *refusal = !context           ? "the transaction has ended"
                          : context->in_call ? "the transaction is in use by another thread or task"
                                             : NULL;
    if (refusal)
        raise_text(access->handle->state, VERSHM_INVALID, refusal);
    if (refusal || !context_check(context))
        return NULL;
    transaction->calls++;
    context->users++;
    return context;
}

static vershm_status run_begin(struct call *call, struct context *context)
{
    (void)call;
    vershm_abort(context->txn);
    return vershm_begin(context->db, &context->txn);
}

/* It takes over the context of `previous`, if there is one and no call is under way on it. */
static PyObject *begin_like(struct access *model, PyObject *type, struct transaction *previous)
{
    static const struct operation operation = {run_begin, result_none};
    struct transaction *transaction = object_new(type, model->handle->state->transaction_type);
    if (!transaction)
        return NULL;
    access_init(&transaction->access, model->handle, &model->codec);
    transaction->access.enter = enter_transaction;
    if (previous && previous->context && previous->context->users == 1) {
        transaction->context = previous->context;
        previous->context = NULL;
    } else {
        transaction->context = context_take(model->handle);
    }
    struct call call = {.operation = &operation};
    PyObject *begun = transaction->context ? access_call(&transaction->access, &call) : NULL;
    if (!begun)
        Py_CLEAR(transaction);
    Py_XDECREF(begun);
    return (PyObject *)transaction;
}

PyObject *transaction_new(struct access *store, PyObject *type)
{
    return begin_like(store, type, NULL);
}

/* A call that is under way has a use of the context too, and finds it abandoned. */
static void release_transaction(struct transaction *transaction)
{
    struct context *context = transaction->context;
    if (!context)
        return;
    transaction->context = NULL;
    context->abandoned = true;
    if (!context_is_working(context))
        vershm_abort(context->txn);
    context_release(context);
}

bool transaction_end(PyObject *object)
{
    struct transaction *transaction = (void *)object;
    bool was_held = transaction->context;
    release_transaction(transaction);
    return was_held;
}

static PyObject *transaction_release(struct transaction *transaction, PyObject *unused)
{
    (void)unused;
    release_transaction(transaction);
    Py_RETURN_NONE;
}

/* Ends this one, and begins the next attempt. That is a new object, so that whatever still uses
 * this one cannot write into it; but on the same context, so that a victim keeps its age. */
static PyObject *transaction_successor(struct transaction *transaction, PyObject *unused)
{
    (void)unused;
    PyObject *type = (PyObject *)Py_TYPE(&transaction->access.object);
    PyObject *successor = begin_like(&transaction->access, type, transaction);
    release_transaction(transaction);
    return successor;
}

static void transaction_dealloc(struct transaction *transaction)
{
    PyObject_GC_UnTrack(transaction);
    release_transaction(transaction);
    access_dealloc(&transaction->access);
}

static PyObject *transaction_is_held(struct transaction *transaction, PyObject *unused)
{
    (void)unused;
    return PyBool_FromLong(transaction->context != NULL);
}

static PyObject *transaction_store_id(struct access *transaction, PyObject *unused)
{
    return handle_id(transaction->handle, unused);
}

PyObject *transaction_link_to(struct context *context, PyObject *holder)
{
    if (!PyObject_TypeCheck(holder, (PyTypeObject *)context->handle->state->transaction_type)) {
        refuse_type("the holder", "a transaction", holder);
        return NULL;
    }
    struct context *held = ((struct transaction *)holder)->context;
    /* One that is working has passed to another thread, and is no longer the caller's. */
    if (!held || held == context || !held->db || context_is_working(held))
        Py_RETURN_NONE;
    return context_link(context, held) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *transaction_link(struct access *transaction, PyObject *holder)
{
    struct context *context = enter_transaction(transaction);
    if (!context)
        return NULL;
    PyObject *result = transaction_link_to(context, holder);
    context_release(context);
    return result;
}

static vershm_status run_lock(struct call *call, struct context *context)
{
    return vershm_lock_all(context->txn, call->keys, call->key_count, call->mode, call->timeout_ms);
}

static vershm_status run_lock_name(struct call *call, struct context *context)
{
    return vershm_lock_name(context->txn, call->key.bytes, call->mode, call->timeout_ms);
}

static vershm_status run_lock_any(struct call *call, struct context *context)
{
    size_t index = 0;
    vershm_status status =
        vershm_lock_any(context->txn, call->keys, call->key_count, call->mode, &index);
    call->number = (int64_t)index;
    return status == VERSHM_BUSY ? VERSHM_NOT_FOUND : status;
}

static PyObject *lock_keys(struct access *transaction, PyObject *arguments,
                           const struct operation *operation)
{
    struct call call = {.operation = operation, .is_lock_request = true};
    PyObject *keys = NULL;
    if (!PyArg_ParseTuple(arguments, "O!i|i", &PyTuple_Type, &keys, &call.mode, &call.timeout_ms) ||
        !call_pack_keys(&call, keys, PyTuple_Size(keys)))
        return call_drop(&call);
    return access_call(transaction, &call);
}

static PyObject *transaction_lock(struct access *transaction, PyObject *arguments)
{
    static const struct operation operation = {run_lock, result_none};
    return lock_keys(transaction, arguments, &operation);
}

static PyObject *transaction_lock_any(struct access *transaction, PyObject *arguments)
{
    static const struct operation operation = {run_lock_any, result_number};
    return lock_keys(transaction, arguments, &operation);
}

static PyObject *transaction_lock_name(struct access *transaction, PyObject *arguments)
{
    static const struct operation operation = {run_lock_name, result_none};
    struct call call = {.operation = &operation, .is_lock_request = true};
    PyObject *name = NULL;
    if (!PyArg_ParseTuple(arguments, "Oii", &name, &call.mode, &call.timeout_ms) ||
        !argument_key(name, &call.key))
        return NULL;
    return access_call(transaction, &call);
}

static vershm_status run_validate(struct call *call, struct context *context)
{
    (void)call;
    return vershm_validate(context->txn);
}

static vershm_status run_reset(struct call *call, struct context *context)
{
    (void)call;
    return vershm_txn_reset(context->txn);
}

static vershm_status run_commit(struct call *call, struct context *context)
{
    (void)call;
    return vershm_commit(context->txn);
}

/* For a call whose work is in proportion to the whole transaction. */
static PyObject *call_on_all(struct transaction *transaction, const struct operation *operation)
{
    struct call call = {.operation = operation,
                        .is_long =
                            transaction->calls >= LONG_KEYS || transaction->access.large_writes};
    return access_call(&transaction->access, &call);
}

static PyObject *transaction_validate(struct transaction *transaction, PyObject *unused)
{
    static const struct operation operation = {run_validate, result_none};
    (void)unused;
    return call_on_all(transaction, &operation);
}

static PyObject *transaction_reset(struct transaction *transaction, PyObject *unused)
{
    static const struct operation operation = {run_reset, result_none};
    (void)unused;
    return call_on_all(transaction, &operation);
}

static PyObject *transaction_commit(struct transaction *transaction, PyObject *unused)
{
    static const struct operation operation = {run_commit, result_none};
    (void)unused;
    return call_on_all(transaction, &operation);
}

PyObject *transaction_conclude(PyObject *object)
{
    struct transaction *transaction = (void *)object;
    return transaction->context ? transaction_commit(transaction, NULL) : Py_NewRef(Py_None);
}

/* In C, since a signal handler can raise as any Python function begins, and the traceback would
 * then keep the transaction and its locks. */
static PyObject *transaction_exit(struct transaction *transaction, PyObject *arguments)
{
    PyObject *kind = NULL;
    PyObject *rest = NULL;
    if (!PyArg_UnpackTuple(arguments, "__exit__", 3, 3, &kind, &rest, &rest))
        return NULL;
    PyObject *result =
        kind == Py_None ? transaction_conclude(&transaction->access.object) : Py_NewRef(Py_None);
    release_transaction(transaction);
    return result;
}

static PyMethodDef transaction_methods[] = {
    {"get", METHOD(access_get), FAST,
     "get($self, key, default=None)\n--\n\n"
     "Return the value, or default. The commit checks that it has not changed."},
    {"read", METHOD(access_read), FAST,
     "read($self, key)\n--\n\n"
     "Return the Record, or None.\n\n"
     "After the transaction's own write, version and expires_at are still the stored record's."},
    {"put", METHOD(access_put), FAST,
     "put($self, key, value, *, if_version=None, ttl=None)\n--\n\n"
     "Store the value at the commit. The arguments are those of Store.put()."},
    {"delete", METHOD(access_delete), FAST,
     "delete($self, key, *, if_version=None)\n--\n\n"
     "Delete the record at the commit, and return whether there is one."},
    {"add", METHOD(access_add), FAST,
     "add($self, key, delta=1, *, min=None, max=None, ttl=None)\n--\n\n"
     "Like Store.add(), as a read and a write in the transaction."},
    {"validate", METHOD(transaction_validate), METH_NOARGS,
     "validate($self)\n--\n\n"
     "Raise ConflictError unless all that has been read so far belongs to one state."},
    {"__exit__", METHOD(transaction_exit), METH_VARARGS, NULL},
    {"_lock", METHOD(transaction_lock), METH_VARARGS, NULL},
    {"_lock_any", METHOD(transaction_lock_any), METH_VARARGS, NULL},
    {"_lock_name", METHOD(transaction_lock_name), METH_VARARGS, NULL},
    {"_lock_next", METHOD(range_lock_next), METH_VARARGS, NULL},
    {"_keys", METHOD(range_keys), METH_VARARGS, NULL},
    {"_put_bytes", METHOD(access_put_bytes), METH_VARARGS, NULL},
    {"_store_id", METHOD(transaction_store_id), METH_NOARGS, NULL},
    {"_link", METHOD(transaction_link), METH_O, NULL},
    {"_reset", METHOD(transaction_reset), METH_NOARGS, NULL},
    {"_commit", METHOD(transaction_commit), METH_NOARGS, NULL},
    {"_successor", METHOD(transaction_successor), METH_NOARGS, NULL},
    {"_release", METHOD(transaction_release), METH_NOARGS, NULL},
    {"_is_held", METHOD(transaction_is_held), METH_NOARGS, NULL},
    {0},
};

static PyType_Slot transaction_slots[] = {
    {Py_tp_dealloc, SLOT(transaction_dealloc)},
    {Py_tp_traverse, SLOT(access_traverse)},
    {Py_tp_methods, transaction_methods},
    {Py_mp_subscript, SLOT(access_get_item)},
    {Py_mp_ass_subscript, SLOT(access_set_item)},
    {Py_sq_contains, SLOT(access_contains)},
    {0},
};

PyType_Spec transaction_spec = {"vershm._native.Transaction", sizeof(struct transaction), 0,
                                TYPE_FLAGS | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_HAVE_GC,
                                transaction_slots};
