cmake_minimum_required(VERSION 3.21)
project(aodlab LANGUAGES NONE)

if(WIN32)
  # MSVC lacks the kernel's vector types, and GCC for Windows misaligns them on the stack. The Python package ziglang
  # holds a whole Clang toolchain, so that is used, whatever else is installed.
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -X utf8 -c "import ziglang; print(ziglang.__path__[0])"
    OUTPUT_VARIABLE zig_folder OUTPUT_STRIP_TRAILING_WHITESPACE ENCODING UTF8 COMMAND_ERROR_IS_FATAL ANY)
  find_program(zig zig PATHS "${zig_folder}" NO_DEFAULT_PATH NO_CACHE REQUIRED)
  # Without a target, Zig would compile everything for this computer's own processor. It builds its C++ library
  # on first use, which takes minutes, and would do so twice if CMake's own trials did not strip (-s) as well.
  set(CMAKE_CXX_COMPILER "${zig}" c++ -target x86_64-windows-gnu -s)
  set(CMAKE_RC_COMPILER "${zig}")
endif()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR
    "aodlab needs a C++20 compiler (GCC 11 or Clang 14, or later) and found none. "
    "Debian, Ubuntu: apt install g++ python3-dev. Fedora: dnf install gcc-c++ python3-devel.")
endif()
enable_language(CXX)
if(WIN32)
  set(CMAKE_CXX_ARCHIVE_CREATE "\"${zig}\" ar qcs <TARGET> <OBJECTS>")
  set(CMAKE_CXX_ARCHIVE_FINISH "")
  set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
endif()

option(AOD_WERROR "Treat compiler warnings as errors" OFF)
# One more, "wide", has the AVX-512 build's 16 lanes in portable code, to test them on any processor.
set(AOD_KERNELS "baseline,avx2,avx512" CACHE STRING "Builds of the CPU kernel; those of other architectures are left out")
set(AOD_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined or thread")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

set(options -Wall -Wextra -Wno-psabi -fno-math-errno -fno-strict-aliasing)
if(AOD_WERROR)
  list(APPEND options -Werror)
endif()
if(AOD_SANITIZE)
  list(APPEND options -fsanitize=${AOD_SANITIZE} -fno-sanitize-recover=all -O1 -g1 -DAOD_UNROLL=
    --param=asan-instrumentation-with-call-threshold=0)  # the last two make it compile sooner
  add_link_options(-fsanitize=${AOD_SANITIZE})
endif()

set(core aodlab/core)
file(GLOB bindings CONFIGURE_DEPENDS ${core}/bindings/*.cpp)
file(GLOB loop CONFIGURE_DEPENDS ${core}/loop/*.cpp)
nanobind_add_module(_native NOMINSIZE NB_SUPPRESS_WARNINGS ${bindings} ${loop} ${core}/cpu/cpu.cpp
  ${core}/atoms/motion.cpp)
target_compile_options(_native PRIVATE ${options} -ffp-contract=off)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)  # complex products with no search for infinities
  set_source_files_properties(${core}/atoms/motion.cpp PROPERTIES COMPILE_OPTIONS -fcx-limited-range)
endif()
if(AOD_SANITIZE)
  set_source_files_properties(${bindings} PROPERTIES COMPILE_OPTIONS -O0)  # slow to compile, and seldom run
endif()
if(WIN32)
  target_sources(_native PRIVATE ${core}/platform/windows.cpp)
else()
  find_package(Threads REQUIRED)
  target_link_libraries(_native PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
endif()

function(add_kernel name lanes)
  if(NOT AOD_KERNELS MATCHES ${name})
    return()
  endif()
  add_library(${name} OBJECT ${core}/cpu/kernel.cpp)
  target_compile_definitions(${name} PRIVATE AOD_KERNEL=${name}_kernel AOD_LANES=${lanes})
  target_compile_options(${name} PRIVATE ${options} -ffp-contract=fast ${ARGN})
  target_link_libraries(_native PRIVATE ${name})
  string(TOUPPER ${name} flag)
  target_compile_definitions(_native PRIVATE AOD_WITH_${flag})
endfunction()

add_kernel(baseline 4)
if(WIN32)
  # Zig takes -mtune to mean -march, which would let in instructions that the core does not test the processor for.
  add_kernel(avx2 8 -mavx2 -mfma "SHELL:-Xclang -tune-cpu -Xclang skylake")
  add_kernel(avx512 16 -mavx512f -mavx512dq -mavx512vl -mfma -mprefer-vector-width=512
    "SHELL:-Xclang -tune-cpu -Xclang skylake-avx512")
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  # Skylake looks only a short way ahead, so GCC must interleave the sums; and it decodes a loop slowly if a jump
  # touches a 32-byte boundary.
  include(CheckCXXCompilerFlag)
  set(skylake -fschedule-insns -fsched-pressure -Wa,-mbranches-within-32B-boundaries)
  list(JOIN skylake " " flags)
  check_cxx_compiler_flag("-Werror ${flags}" AOD_CAN_TUNE)
  if(NOT AOD_CAN_TUNE OR AOD_SANITIZE)
    set(skylake "")
  endif()
  add_kernel(avx2 8 -mavx2 -mfma -mtune=skylake)
  add_kernel(avx512 16 -mavx512f -mavx512dq -mavx512vl -mfma -mtune=skylake-avx512 -mprefer-vector-width=512 ${skylake})
endif()
add_kernel(wide 16 -O1)

install(TARGETS _native LIBRARY DESTINATION aodlab/core)
