// What the files of this folder have in common. They use nanobind to make the core into the Python module
// aodlab.core._native, which _native.pyi documents. Every size is checked here, in the bindings, so that the rest of
// the core can trust its arguments. The exceptions are raw addresses, for which the Python caller is responsible.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <memory>
#include <stdexcept>

namespace aod {

namespace nb = nanobind;
using namespace nb::literals;

// A NumPy array that is contiguous in C order.
template <class T, size_t Dimensions>
using Array = nb::ndarray<T, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

// What Python holds in place of a shared object. The object itself is not a Python object, so C++ can drop its last
// reference without the global interpreter lock (GIL).
template <class T>
struct Handle {
    std::shared_ptr<T> shared;

    T* operator->() const { return shared.get(); }
    T& operator*() const { return *shared; }
};

// Returns the object of a handle that may be None in Python, in which case it returns null.
template <class T>
std::shared_ptr<T> share(const Handle<T>* handle) {
    return handle ? handle->shared : nullptr;
}

// Returns a handle's object as its derived class, or throws if it is of another class.
template <class Derived, class Base>
Derived& as(const Handle<Base>& handle) {
    return dynamic_cast<Derived&>(*handle);
}

// Raises ValueError in Python unless the condition holds.
inline void expect(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

inline bool within(size_t value, size_t lowest, size_t highest) { return value >= lowest && value <= highest; }

// Each of these adds one part of the core to the module.
void bind_programs(nb::module_& m);
void bind_synthesisers(nb::module_& m);
void bind_cards(nb::module_& m);
void bind_atoms(nb::module_& m);
void bind_stream(nb::module_& m);

}  // namespace aod
