// What the stand-in drivers need from the operating system, on Linux and on Windows.
#pragma once

#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#include <cstdlib>
#include <string>

#ifdef _WIN32
#include <io.h>
#include <malloc.h>
#include <share.h>

#include <filesystem>
#else
#include <sys/file.h>
#endif

namespace standin {

constexpr int missing_file = -1;
constexpr int file_in_use = -2;

// Opens a file that nobody else may then open in this way. Returns its descriptor, missing_file or file_in_use.
inline int open_exclusively(const std::string& path) {
#ifdef _WIN32
    const std::filesystem::path wide_path(std::u8string(path.begin(), path.end()));
    const int file = _wsopen(wide_path.c_str(), _O_RDWR | _O_NOINHERIT, _SH_DENYRW);
    if (file >= 0) return file;
    return errno == EACCES ? file_in_use : missing_file;
#else
    const int file = open(path.c_str(), O_RDWR | O_CLOEXEC);
    if (file < 0) return missing_file;
    if (flock(file, LOCK_EX | LOCK_NB) == 0) return file;
    close(file);
    return file_in_use;
#endif
}

#ifdef _WIN32
inline void* allocate_aligned(size_t alignment, size_t bytes) { return _aligned_malloc(bytes, alignment); }
inline void free_aligned(void* memory) { _aligned_free(memory); }
#else
inline void* allocate_aligned(size_t alignment, size_t bytes) { return std::aligned_alloc(alignment, bytes); }
inline void free_aligned(void* memory) { std::free(memory); }
#endif

}  // namespace standin
