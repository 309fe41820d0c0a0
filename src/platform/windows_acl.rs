//! Private directories on Windows.
//!
//! A new directory would inherit its parent's access list, and one such as `C:\pannier` would let
//! every user read the CA's key. The standard library cannot set an access list.

#![allow(unsafe_code)]

use std::ffi::c_void;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::{fs, io, ptr};

use windows_sys::Win32::Foundation::LocalFree;
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::{
    GetTokenInformation, SECURITY_ATTRIBUTES, TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::Storage::FileSystem::CreateDirectoryW;
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

/// Makes a directory that only this user and the system can enter, and any parents that it lacks.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let (Some(parent), Some(name), false) = (path.parent(), path.file_name(), path.is_dir()) else {
        return fs::create_dir_all(path);
    };
    fs::create_dir_all(parent)?;
    // The canonical form is not subject to the limit of 260 characters.
    let path = parent.canonicalize()?.join(name);
    let wide_path: Vec<u16> = path.as_os_str().encode_wide().chain([0]).collect();

    // Inherits nothing (P), and gives full access (FA) that files and folders inherit (OICI).
    let list = format!("D:P(A;OICI;FA;;;{})(A;OICI;FA;;;SY)", user_sid()?);
    let list: Vec<u16> = list.encode_utf16().chain([0]).collect();
    let mut descriptor = Local(ptr::null_mut());
    // SAFETY: `list` ends in a zero, and the size that is not wanted may be null.
    check(unsafe {
        ConvertStringSecurityDescriptorToSecurityDescriptorW(
            list.as_ptr(),
            SDDL_REVISION_1,
            &mut descriptor.0,
            ptr::null_mut(),
        )
    })?;
    let attributes = SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: descriptor.0,
        bInheritHandle: 0,
    };
    // SAFETY: `wide_path` ends in a zero, and `descriptor` outlives the call.
    match check(unsafe { CreateDirectoryW(wide_path.as_ptr(), &attributes) }) {
        Err(_) if path.is_dir() => Ok(()),
        created => created,
    }
}

/// The user's security identifier, as text. "The owner" would not do: what an elevated process
/// makes belongs to Administrators, and the same user could not open it later.
fn user_sid() -> io::Result<String> {
    let mut token = ptr::null_mut();
    // SAFETY: on success the call leaves an open handle in `token`, which nothing else owns.
    let token = unsafe {
        check(OpenProcessToken(
            GetCurrentProcess(),
            TOKEN_QUERY,
            &mut token,
        ))?;
        OwnedHandle::from_raw_handle(token)
    };
    // Room for a TOKEN_USER and the identifier behind it, which takes at most 68 bytes.
    let mut buffer = [0_u64; 16];
    let (size, user) = (
        size_of_val(&buffer) as u32,
        buffer.as_mut_ptr().cast::<c_void>(),
    );
    let mut text = Local(ptr::null_mut());
    // SAFETY: `buffer` is aligned for a TOKEN_USER and has `size` bytes, and is read only after the
    // first call has filled it. The second call leaves a string that ends in a zero in `text`.
    unsafe {
        check(GetTokenInformation(
            token.as_raw_handle(),
            TokenUser,
            user,
            size,
            &mut 0,
        ))?;
        let sid = (*user.cast::<TOKEN_USER>()).User.Sid;
        check(ConvertSidToStringSidW(sid, (&raw mut text.0).cast()))?;
        let units = (0..).map(|at| *text.0.cast::<u16>().add(at));
        let units: Vec<u16> = units.take_while(|&unit| unit != 0).collect();
        Ok(String::from_utf16_lossy(&units))
    }
}

/// Memory that Windows allocated for its caller.
struct Local(*mut c_void);

impl Drop for Local {
    fn drop(&mut self) {
        // SAFETY: the pointer is null, or came from a call that asks for it to be freed this way.
        unsafe { LocalFree(self.0) };
    }
}

fn check(succeeded: i32) -> io::Result<()> {
    match succeeded {
        0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}
