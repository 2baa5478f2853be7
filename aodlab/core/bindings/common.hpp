// The core as Python sees it. Every size is checked in this folder, so that no call from Python can corrupt memory.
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

template <class T, size_t Dimensions>
using Array = nb::ndarray<T, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

// Python holds shared objects through these, so that C++ never needs the GIL to let go of one.
template <class T>
struct Handle {
    std::shared_ptr<T> shared;

    T* operator->() const { return shared.get(); }
    T& operator*() const { return *shared; }
};

template <class T>
std::shared_ptr<T> share(const Handle<T>* handle) {
    return handle ? handle->shared : nullptr;
}

template <class Derived, class Base>
Derived& as(const Handle<Base>& handle) {
    return dynamic_cast<Derived&>(*handle);
}

inline void expect(bool condition, const char* what) {
    if (!condition) throw std::invalid_argument(what);
}

inline bool within(size_t value, size_t least, size_t most) { return value >= least && value <= most; }

void bind_programs(nb::module_& m);
void bind_synthesisers(nb::module_& m);
void bind_cards(nb::module_& m);
void bind_atoms(nb::module_& m);
void bind_stream(nb::module_& m);

}  // namespace aod
