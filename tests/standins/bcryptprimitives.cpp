// A stand-in for one of Windows' own libraries, which Wine 8 lacks. Extensions that are written in Rust, such as
// pydantic's, get their random numbers from it.
#include <windows.h>
// This header needs the one above.
#include <ntsecapi.h>

extern "C" BOOL WINAPI ProcessPrng(BYTE* data, SIZE_T bytes) { return RtlGenRandom(data, ULONG(bytes)); }
