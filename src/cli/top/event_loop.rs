//! The event loop of `top`: sets up the terminal, redraws the screen and handles keys.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};

use super::sample::{self, SAMPLE_INTERVAL, Sample};
use super::view::TopView;
use crate::cli::server_dir::ServerDir;
use crate::error::{AtPath, Result, refuse};
use crate::server::ControlClient;

/// How long to wait for a key before checking for a new sample or a signal.
const KEY_POLL_TIMEOUT: Duration = Duration::from_millis(100);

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
        let view = TopView::new(&self.server.get(), Sample::take(&mut client)?);
        let result = ratatui::try_init()
            .and_then(|mut terminal| self.run_event_loop(&mut terminal, view, client));
        ratatui::try_restore().and(result).at(Path::new("the terminal"))
    }

    fn run_event_loop(
        &self,
        terminal: &mut DefaultTerminal,
        mut view: TopView,
        client: ControlClient,
    ) -> io::Result<()> {
        let (samples, should_exit) =
            (sample::spawn_sampler(&self.server.get(), client), Arc::<AtomicBool>::default());
        for signal in [SIGINT, SIGTERM, SIGQUIT] {
            signal_hook::flag::register(signal, should_exit.clone())?;
        }
        while !should_exit.load(Ordering::Relaxed) {
            match samples.try_recv() {
                Ok(Ok(sample)) => view.update(sample),
                Ok(Err(_)) => {
                    view.error_banner = Some("The server has gone. This is how it last stood.")
                }
                Err(_) if view.sample_age() > 3 * SAMPLE_INTERVAL => {
                    _ = view.error_banner.get_or_insert("The server does not answer.")
                }
                Err(_) => {}
            }
            terminal.draw(|frame| view.draw(frame))?;
            let Some(Event::Key(KeyEvent { code, modifiers, .. })) =
                event::poll(KEY_POLL_TIMEOUT)?.then(event::read).transpose()?
            else {
                continue;
            };
            match code {
                KeyCode::Char('q' | 'Q') | KeyCode::Esc => break,
                KeyCode::Char('c') if modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Up | KeyCode::Char('k') => view.selection.select_previous(),
                KeyCode::Down | KeyCode::Char('j') => view.selection.select_next(),
                _ => {}
            }
        }
        Ok(())
    }
}
