// A driver found at run time, so that building aodlab needs none.
#pragma once

#include <dlfcn.h>

#include <stdexcept>
#include <string>

namespace aod {

// Stays loaded for good, as drivers expect.
class Library {
public:
    explicit Library(const char* name) : name_(name), handle_(dlopen(name, RTLD_NOW)) {
        if (!handle_) throw std::runtime_error(name_ + " could not be loaded: " + dlerror());
    }

    template <class Function>
    Function* find(const char* symbol) const {
        void* found = dlsym(handle_, symbol);
        if (!found) throw std::runtime_error(name_ + " has no function " + symbol);
        return reinterpret_cast<Function*>(found);
    }

private:
    std::string name_;
    void* handle_;
};

}  // namespace aod
