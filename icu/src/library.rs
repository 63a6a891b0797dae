//! Loading one release of ICU4C, and calling its collator.

use std::cmp::Ordering;
use std::ffi::{c_char, c_void};
use std::path::Path;
use std::ptr::NonNull;

/// The releases that are looked for when any will do. CouchDB 3 needs at least the first.
const RELEASES: std::ops::RangeInclusive<u32> = 50..=99;

/// ICU's `UErrorCode`. A value above zero is a failure.
type Status = i32;
type Open = unsafe extern "C" fn(locale: *const c_char, status: *mut Status) -> *mut c_void;
type Close = unsafe extern "C" fn(collator: *mut c_void);
type SetStrength = unsafe extern "C" fn(collator: *mut c_void, strength: i32);
type Compare = unsafe extern "C" fn(*const c_void, *const u8, i32, *const u8, i32, *mut Status) -> i32;
type SortKey = unsafe extern "C" fn(*const c_void, *const u16, i32, *mut u8, i32) -> i32;

/// Which differences a comparison sees.
#[derive(Debug, Clone, Copy)]
pub enum Strength {
    /// Only those between letters.
    Primary = 0,
    /// Also accents.
    Secondary = 1,
    /// Also case. CouchDB compares at this strength.
    Tertiary = 2,
}

/// One release of ICU4C. It stays loaded until the process ends.
#[derive(Debug, Clone, Copy)]
pub struct Library {
    release: u32,
    open: Open,
    close: Close,
    set_strength: SetStrength,
    compare: Compare,
    sort_key: SortKey,
}

/// Loads one of a release's files, for good.
fn open_file(dir: Option<&Path>, name: &str, release: u32) -> Result<&'static libloading::Library, String> {
    let path = dir.unwrap_or(Path::new("")).join(format!("libicu{name}.so.{release}"));
    // SAFETY: the file is ICU's, by its name and by the operator's choice of a directory. Loading it only
    // sets up its own statics.
    let file = unsafe { libloading::Library::new(path) }.map_err(|error| error.to_string())?;
    Ok(Box::leak(Box::new(file)))
}

/// # Safety
/// `F` is the type of the function with this name.
unsafe fn function<F: Copy>(
    file: &'static libloading::Library,
    name: &str,
    release: u32,
) -> Result<F, String> {
    // SAFETY: the caller vouches for the type, and the file is never unloaded.
    let found = unsafe { file.get::<F>(format!("{name}_{release}").as_bytes()) };
    found.map(|symbol| *symbol).map_err(|error| error.to_string())
}

impl Library {
    /// Loads the release with this major number from `dir`, or without one from the system.
    pub fn load(dir: Option<&Path>, release: u32) -> Result<Library, String> {
        // The system's loader would not look in `dir` for the files that the last one needs.
        open_file(dir, "data", release)?;
        open_file(dir, "uc", release)?;
        let file = open_file(dir, "i18n", release)?;
        // SAFETY: the types are those of `unicode/ucol.h`, where these functions are marked as stable.
        unsafe {
            Ok(Library {
                release,
                open: function(file, "ucol_open", release)?,
                close: function(file, "ucol_close", release)?,
                set_strength: function(file, "ucol_setStrength", release)?,
                compare: function(file, "ucol_strcollUTF8", release)?,
                sort_key: function(file, "ucol_getSortKey", release)?,
            })
        }
    }

    /// The newest release in `dir`, or without one in the system.
    pub fn newest(dir: Option<&Path>) -> Option<Library> {
        RELEASES.rev().find_map(|release| Library::load(dir, release).ok())
    }

    /// The release's major number, such as 72.
    pub fn release(&self) -> u32 {
        self.release
    }

    /// The root locale's collator, which CouchDB uses.
    pub fn collator(&self, strength: Strength) -> Result<Collator, String> {
        let mut status = 0;
        // SAFETY: the locale ends in a NUL, and `status` is live.
        let handle = NonNull::new(unsafe { (self.open)(c"".as_ptr(), &mut status) });
        let handle =
            handle.ok_or_else(|| format!("ICU {} opens no collator: error {status}", self.release))?;
        // SAFETY: the collator is open, and nothing else has it yet.
        unsafe { (self.set_strength)(handle.as_ptr(), strength as i32) };
        Ok(Collator { library: *self, handle })
    }
}

/// An open collator.
#[derive(Debug)]
pub struct Collator {
    library: Library,
    handle: NonNull<c_void>,
}

// SAFETY: a collator belongs to no thread.
unsafe impl Send for Collator {}
// SAFETY: it is only passed to functions that take it as `const`, which ICU allows from many threads at once.
unsafe impl Sync for Collator {}

/// A length as ICU takes it. What lies past 2 GiB is not looked at.
fn length_of<T>(text: &[T]) -> i32 {
    text.len().try_into().unwrap_or(i32::MAX)
}

impl Collator {
    /// Compares two texts in UTF-8. A malformed sequence counts as U+FFFD.
    #[inline]
    pub fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        let (handle, mut status) = (self.handle.as_ptr(), 0);
        // SAFETY: the collator is open, and each length is within its text.
        let order = unsafe {
            (self.library.compare)(handle, a.as_ptr(), length_of(a), b.as_ptr(), length_of(b), &mut status)
        };
        order.cmp(&0)
    }

    /// Bytes that sort as `text` does. They mean nothing to another release.
    pub fn sort_key(&self, text: &str) -> Vec<u8> {
        let units = Vec::from_iter(text.encode_utf16());
        let write = |key: &mut [u8]| {
            let (handle, room) = (self.handle.as_ptr(), length_of(key));
            // SAFETY: the collator is open, and ICU reads and writes only within the lengths given.
            let needed = unsafe {
                (self.library.sort_key)(handle, units.as_ptr(), length_of(&units), key.as_mut_ptr(), room)
            };
            usize::try_from(needed).unwrap_or(0)
        };
        let mut key = vec![0; write(&mut [])];
        write(&mut key);
        // ICU ends the key with a NUL.
        key.pop();
        key
    }
}

impl Drop for Collator {
    fn drop(&mut self) {
        // SAFETY: the collator is open, and is not used again.
        unsafe { (self.library.close)(self.handle.as_ptr()) }
    }
}
