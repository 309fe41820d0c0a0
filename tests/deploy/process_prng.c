/* Rust's standard library takes its random numbers from ProcessPrng in bcryptprimitives.dll. Every
 * Windows 10 has that library and Wine 8.0 does not, so platforms.py builds this one for Wine. */
#include <windows.h>

#include <ntsecapi.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE data, SIZE_T length) {
    return RtlGenRandom(data, (ULONG)length);
}
