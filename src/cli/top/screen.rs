//! The terminal, and the keys.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};

use super::sample::{self, INTERVAL, Sample};
use super::view::View;
use crate::cli::server_dir::ServerDir;
use crate::error::{AtPath, Result, refuse};
use crate::server::ControlClient;

/// How soon a new sample, or a signal, is noticed.
const GLANCE: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct TopArgs {
    #[command(flatten)]
    server: ServerDir,
}

impl TopArgs {
    pub fn run(self) -> Result<()> {
        let mut client = ControlClient::connect(&self.server.get())?;
        if !io::stdout().is_terminal() {
            refuse!("top needs a terminal; `sassd ctl status` and `sassd ctl trace` do not");
        }
        let view = View::new(&self.server.get(), Sample::take(&mut client)?);
        let shown =
            ratatui::try_init().and_then(|mut terminal| self.show(&mut terminal, view, client));
        ratatui::try_restore().and(shown).at(Path::new("the terminal"))
    }

    fn show(
        &self,
        terminal: &mut DefaultTerminal,
        mut view: View,
        client: ControlClient,
    ) -> io::Result<()> {
        let (samples, is_ending) =
            (sample::watch(&self.server.get(), client), Arc::<AtomicBool>::default());
        for signal in [SIGINT, SIGTERM, SIGQUIT] {
            signal_hook::flag::register(signal, is_ending.clone())?;
        }
        while !is_ending.load(Ordering::Relaxed) {
            match samples.try_recv() {
                Ok(Ok(sample)) => view.update(sample),
                Ok(Err(_)) => {
                    view.trouble = Some("The server has gone. This is how it last stood.")
                }
                Err(_) if view.age() > 3 * INTERVAL => {
                    _ = view.trouble.get_or_insert("The server does not answer.")
                }
                Err(_) => {}
            }
            terminal.draw(|frame| view.draw(frame))?;
            let Some(Event::Key(KeyEvent { code, modifiers, .. })) =
                event::poll(GLANCE)?.then(event::read).transpose()?
            else {
                continue;
            };
            match code {
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => break,
                KeyCode::Char('c') if modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Up | KeyCode::Char('k') => view.drives.select_previous(),
                KeyCode::Down | KeyCode::Char('j') => view.drives.select_next(),
                _ => {}
            }
        }
        Ok(())
    }
}
